"""Exact nearest neighbours in space: by SciPy for few points, and for many by kernels that repay their compilation.

The kernels gain in two ways. Queries come in spatial order, so each starts from the last one's radius and leaf.
And the few candidates within it are ranked by counting, in vector instructions, with no heap.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from det.core.runtime.jit import inner_kernel, kernel
from det.core.runtime.parallel import chunks, parallel_map

MANY_POINTS = 50_000
_LEAF = 32
# A candidate's key is its value in the high bits and its place in the low ones, so that no two are equal.
_PLACE_BITS = 9
_ROOM = 2**_PLACE_BITS
_MOST_NEIGHBOURS = _ROOM // 2
_DEEPEST = 8192  # a box of doubles can be halved about 2,100 times along each axis
_GROUPS = 64


class Neighbours:
    """Finite points, ready to be searched.

    Attributes
    ----------
    points
        As they were given, in float64.
    order
        Their rows, with neighbours together. Queries are fastest in such an order.
    """

    def __init__(self, points: np.ndarray, *, n_queries: int = 0, balanced: bool = False) -> None:
        """`n_queries` is how many searches are to come. `balanced` breaks ties as SciPy's `cKDTree` does."""
        self.points = np.require(points, np.float64, ["C", "W"])
        self._tree: KDTree | None = None
        if max(len(points), n_queries) < MANY_POINTS or self.points.shape[1] > 3:
            self._tree = KDTree(self.points, 16 if balanced else 10, balanced_tree=balanced)
            self.order = self._tree.indices
            return
        self._ordered = _in_three_dimensions(self.points)
        self.order = np.arange(len(points))
        nodes = np.empty((len(points) // 4 + 3, 4), np.intp)
        boxes = np.empty((len(points) // 4 + 3, 2, 3))
        nodes[0] = 0, len(points), 0, 0
        n_nodes = _build(self._ordered, self.order, nodes, boxes)
        self._nodes = nodes[:n_nodes].copy()
        self._boxes = boxes[:n_nodes].copy()

    def __len__(self) -> int:
        return len(self.points)

    def query(self, points: np.ndarray, count: int, *, within: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """The distances and rows of up to `count` nearest for each point, nearest first. Past `within`: infinity."""
        count = min(count, len(self))
        if self._tree is None and count > _MOST_NEIGHBOURS:
            self._tree = KDTree(self.points)
        if self._tree is not None:
            return self._tree.query(points, range(1, count + 1), distance_upper_bound=within)
        distances = np.full((len(points), count), np.inf)
        rows = np.full((len(points), count), len(self))
        tree = self._ordered, self.order, self._nodes, self._boxes
        scratch = np.empty(_DEEPEST, np.intp), *_scratch()
        _search(*tree, _in_three_dimensions(points), float(within) ** 2, distances, rows, *scratch)
        return np.sqrt(distances, out=distances), rows

    def batches(self, size: int) -> list[np.ndarray]:
        """The points' rows, in groups that lie together."""
        return [self.order[rows] for rows in chunks(len(self), size)]

    def for_each(self, function: Callable[[np.ndarray], np.ndarray], size: int = 4000, *, step: int = 1) -> np.ndarray:
        """`function` of groups of rows that lie together, on all threads, put together in the points' own order.

        With a `step`, only one point in so many gets a result, evenly over the tissue, and the others NaN.
        """
        rows = self.order[::step]
        found = np.concatenate(parallel_map(lambda part: function(rows[part]), chunks(len(rows), size)))
        result = np.empty_like(found) if step == 1 else np.full((len(self), *found.shape[1:]), np.nan)
        result[rows] = found
        return result


def smallest(values: np.ndarray, count: int) -> np.ndarray:
    """The columns of the `count` least of each row of finite float32 `values`, for a `count` of up to 64."""
    columns = np.empty((len(values), count), np.intp)
    groups = np.empty(_GROUPS, np.float32), np.empty(_GROUPS, np.intp)
    _smallest(np.ascontiguousarray(values, np.float32), columns, *groups, *_scratch())
    return columns


def _in_three_dimensions(points: np.ndarray) -> np.ndarray:
    padded = np.zeros((len(points), 3))
    padded[:, : points.shape[1]] = points
    return padded


def _scratch() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Candidates' values and names, each with a second half to sort into, and their keys."""
    return np.empty(2 * _ROOM), np.empty(2 * _ROOM, np.intp), np.empty(_ROOM, np.int32)


@kernel
def _build(points: np.ndarray, order: np.ndarray, nodes: np.ndarray, boxes: np.ndarray) -> int:
    """Halve each node's box along its longest side. A node is its start, stop, first child or 0, and parent."""
    node = 0
    n_nodes = 1
    while node < n_nodes:
        start = nodes[node, 0]
        stop = nodes[node, 1]
        axis = 0
        longest = 0.0
        for d in range(3):
            low = high = points[start, d]
            for i in range(np.uintp(start), np.uintp(stop)):
                value = points[i, d]
                low = low if low < value else value
                high = high if high > value else value
            boxes[node, 0, d] = low
            boxes[node, 1, d] = high
            if high - low > longest:
                axis = d
                longest = high - low
        if stop - start > _LEAF and n_nodes + 2 <= len(nodes):
            cut = boxes[node, 0, axis] + longest / 2
            middle = np.uintp(start)
            for i in range(np.uintp(start), np.uintp(stop)):
                is_low = points[i, axis] < cut
                for d in range(3):
                    points[i, d], points[middle, d] = points[middle, d], points[i, d]
                order[i], order[middle] = order[middle], order[i]
                middle += np.uintp(is_low)
            if start < np.intp(middle) < stop:
                nodes[node, 2] = n_nodes
                nodes[n_nodes, 0] = start
                nodes[n_nodes, 1] = middle
                nodes[n_nodes, 2] = 0
                nodes[n_nodes + 1, 0] = middle
                nodes[n_nodes + 1, 1] = stop
                nodes[n_nodes + 1, 2] = 0
                nodes[n_nodes, 3] = nodes[n_nodes + 1, 3] = node
                n_nodes += 2
        node += 1
    return n_nodes


@kernel
def _search(
    points: np.ndarray,
    order: np.ndarray,
    nodes: np.ndarray,
    boxes: np.ndarray,
    queries: np.ndarray,
    limit: float,
    squared: np.ndarray,
    rows: np.ndarray,
    pending: np.ndarray,
    values: np.ndarray,
    names: np.ndarray,
    keys: np.ndarray,
) -> None:
    count = np.intp(rows.shape[1])
    guess = limit
    enough = count + count if count > 1 else count
    leaf = np.intp(0)
    for query in range(len(queries)):
        x = queries[query, 0]
        y = queries[query, 1]
        z = queries[query, 2]
        found = np.intp(0)
        while True:
            node = leaf
            while node and not _holds(boxes, node, x, y, z, guess):
                node = nodes[node, 3]
            bound, found, n_pending, pending[0], leaf = guess, np.intp(0), 1, node, np.intp(0)
            while n_pending:
                n_pending -= 1
                node = pending[n_pending]
                if _gap(boxes, node, x, y, z) >= bound:
                    continue
                while nodes[node, 2] > 0:
                    child = nodes[node, 2]
                    first = _gap(boxes, child, x, y, z)
                    second = _gap(boxes, child + 1, x, y, z)
                    node = child + (second < first)
                    pending[n_pending] = child + (second >= first)
                    n_pending += (first if first > second else second) < bound
                leaf = leaf if leaf else node
                for i in range(np.uintp(nodes[node, 0]), np.uintp(nodes[node, 1])):
                    distance = (points[i, 0] - x) ** 2 + (points[i, 1] - y) ** 2 + (points[i, 2] - z) ** 2
                    values[np.uintp(found)] = distance
                    names[np.uintp(found)] = i
                    found += distance < bound
                    if found == _ROOM:
                        found = _keep_least(values, names, keys, found, count)
                        bound = values[count - 1]
                if found >= enough:
                    found = _keep_least(values, names, keys, found, count)
                    bound = values[count - 1]
            if found >= count or guess >= limit:
                break
            guess = 3 * guess if 0 < 3 * guess < limit and found else limit
        found = _keep_least(values, names, keys, found, count)
        for i in range(found):
            squared[query, i], rows[query, i] = values[i], order[names[i]]
        guess = values[count - 1] * (1 + 1.6 / np.sqrt(count)) if found == count > 1 else limit
        if found == count == 1 and query + 1 < len(queries):  # the next answer is no further away than this one
            guess = 1e-300
            for d in range(3):
                guess += 1.000001 * (points[names[0], d] - queries[query + 1, d]) ** 2
        guess = guess if guess < limit else limit


@inner_kernel
def _gap(boxes: np.ndarray, node: int, x: float, y: float, z: float) -> float:
    """The squared distance from a point to a node's box."""
    total = 0.0
    box = np.uintp(node)
    for d, value in enumerate((x, y, z)):
        below = boxes[box, 0, d] - value
        above = value - boxes[box, 1, d]
        gap = below if below > above else above
        gap = gap if gap > 0 else 0.0
        total += gap * gap
    return total


@inner_kernel
def _holds(boxes: np.ndarray, node: int, x: float, y: float, z: float, squared: float) -> bool:
    """Whether all points within a squared distance of this one belong to the node."""
    margin = np.inf
    box = np.uintp(node)
    for d, value in enumerate((x, y, z)):
        below = value - boxes[box, 0, d] if boxes[box, 0, d] > boxes[0, 0, d] else np.inf
        above = boxes[box, 1, d] - value if boxes[box, 1, d] < boxes[0, 1, d] else np.inf
        margin = margin if margin < below else below
        margin = margin if margin < above else above
    return (margin > 0) & (margin * margin > squared)


@inner_kernel
def _keep_least(values: np.ndarray, names: np.ndarray, keys: np.ndarray, found: int, count: int) -> int:
    """Put the `count` least of the first `found` candidates first, in order. Return how many there are."""
    best = np.uintp(0)
    high = values[0]
    for i in range(np.uintp(found)):
        best = np.uintp(i) if values[i] < values[best] else best
        high = high if high > values[i] else values[i]
    if count == 1 or not found:
        values[0], names[0] = values[best], names[best]
        return 1 if found else 0
    low = values[best]
    padded = np.uintp((found + 31) // 32 * 32)
    scale = (2 ** (31 - _PLACE_BITS) - 2) / (high - low + 1e-300)
    for i in range(padded):
        keys[i] = (np.int32((values[i] - low) * scale) << _PLACE_BITS) + np.int32(i) if i < found else 2**31 - 1
    for i in range(np.uintp(found)):
        rank = np.int32(0)
        key = keys[i]
        for j in range(padded):
            rank = np.int32(rank + (keys[j] < key))
        values[np.uintp(_ROOM + rank)], names[np.uintp(_ROOM + rank)] = values[i], names[i]
    kept = found if found < count else count
    # Keys are coarser than values, so an insertion sort finishes the job. It has next to nothing to move.
    for i in range(found):
        value = values[_ROOM + i]
        name = names[_ROOM + i]
        place = i
        while place and values[place - 1] > value:
            values[place], names[place] = values[place - 1], names[place - 1]
            place -= 1
        values[place] = value
        names[place] = name
    return kept


@kernel
def _smallest(
    table: np.ndarray,
    columns: np.ndarray,
    least: np.ndarray,
    groups: np.ndarray,
    values: np.ndarray,
    names: np.ndarray,
    keys: np.ndarray,
) -> None:
    """Of a row's columns in interleaved groups, the `count` groups with the least minima hold its least values."""
    count = np.intp(columns.shape[1])
    width = table.shape[1]
    for row in range(len(table)):
        for j in range(_GROUPS):
            least[j] = np.inf
        for start in range(0, width, _GROUPS):
            for j in range(np.uintp(width - start if width - start < _GROUPS else _GROUPS)):
                value = table[row, np.uintp(start) + j]
                least[j] = value if value < least[j] else least[j]
        bound = np.float32(np.inf)
        n_groups = np.uintp(0)
        found = np.intp(0)
        for i in range(_GROUPS):
            rank = np.int32(0)
            for j in range(_GROUPS):
                rank = np.int32(rank + (least[j] <= least[i]))
            bound = least[i] if (rank >= count) & (least[i] < bound) else bound
        for j in range(_GROUPS):
            groups[n_groups] = j
            n_groups += np.uintp(least[j] <= bound)
        for start in range(0, width, _GROUPS):
            if found > _ROOM - _GROUPS:
                found = _keep_least(values, names, keys, found, count)
            for i in range(n_groups):
                column = np.uintp(start + groups[i])
                if column < np.uintp(width):
                    values[np.uintp(found)] = table[row, column]
                    names[np.uintp(found)] = column
                    found += table[row, column] <= bound
        for i in range(_keep_least(values, names, keys, found, count)):
            columns[row, i] = names[i]
