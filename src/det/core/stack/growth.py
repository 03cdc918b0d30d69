"""One model of the sections' size and spacing along z, which tells real growth from a change of units.

All lengths are logarithms. Sections come in batches, each with its units and its way of sampling the tissue::

    size    = real size + the batch's units + shrinkage + the pairs' error
    spacing = the batch's sampling + the batch's units + noise

The real size is smooth: its rate of growth is a random walk, whose pace switches between regimes. A batch ends at a
rare event, whose steps have a spike-and-slab prior. So this is a switching linear dynamical system. A Kalman filter
gives the marginal likelihood of a history of regimes and events, and Viterbi's recursion finds the best history.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import logsumexp, softmax

# The terms of the state. Each also names the independent Gaussian shock that it gets at a join.
_SIZE, _RATE, _ERROR, _SHRINKAGE, _NOISE, _UNITS, _SAMPLING, _LAST_UNITS, _LAST_SAMPLING = range(9)
_N_TERMS = 9
_BATCH = [_UNITS, _SAMPLING]
_LAST_BATCH = [_LAST_UNITS, _LAST_SAMPLING]

# What can happen at a join, and the terms that then take a step.
_NOTHING, _JUMP, _TIP, _RESCALED, _RESAMPLED, _INSTRUMENT, _RETURN = _EVENTS = range(7)
_STEPS = (
    (),
    (_SIZE,),  # sections were lost
    (_SIZE, _SAMPLING),  # an outermost section only grazes the organ, and has its cells at another density
    (_UNITS,),  # a batch at another resolution, or one that shrank
    (_SAMPLING,),  # a batch with another pitch or segmentation
    (_UNITS, _SAMPLING),  # a batch from another instrument
    (),  # the last batch goes on
)
_FROM_SLAB = np.array([[term in steps for term in range(_N_TERMS)] for steps in _STEPS])
_ENDS_BATCH = np.array(_EVENTS) >= _RESCALED
_LEAST_SLAB = 0.25  # it widens to the change that is seen, so every order of magnitude beyond is about as likely
# The events' prior odds, between sections of one layout, and between an array and cells.
_NEVER = 1e-300
_ODDS = np.array([1, 0.005, _NEVER, 0.02, 0.005, 0.005, 0.02])
_ODDS_ACROSS_LAYOUTS = np.array([_NEVER, _NEVER, _NEVER, _NEVER, 1, 1, 4])
_AT_AN_END = 0.05  # of a tip
_QUICK_RETURN = 0.5  # after a batch of one section: it was an odd one, or two batches take turns
_OWN_SCAN = 10.0  # of another resolution, if each array was scanned by itself

# The regimes of growth: a column, a rounded organ, and its tip. Each has deviations of the rate, and of the size.
_BENDS = np.array([0.004, 0.03, 0.13])
_WANDERS = np.array([0.003, 0.01, 0.04])
_FIRST_RATE = 2.0  # times the bend
_FIRST_REGIME = np.log([0.6, 0.25, 0.15])
_NEXT_REGIME = np.log([[0.92, 0.05, 0.03], [0.05, 0.85, 0.1], [0.03, 0.17, 0.8]])

# What holds for a whole stack, each with its prior probability.
_SHRINKAGES = {0.008: 0.5, 0.03: 0.5}
_NOISES = {(0.02, 0.003): 0.5, (0.04, 0.012): 0.35, (0.1, 0.025): 0.15}  # of the cells' spacing, and of a pitch
_RESIZED = {False: 0.85, True: 0.15}  # whether the sections were scaled on purpose, so the spacing follows the size
_SCANNED_APART = {False: 0.95, True: 0.05}
_LEAST_RESIZED = 5  # sections: fewer scans at random resolutions are often as smooth as a taper
_DRIFT = 0.7  # of the cells' spacing from one section to the next, as a share of its noise
_COUNTING_ERROR = 0.55  # of the spacing of cells that fall at random, times the root of their number

_SLIGHT = 0.05  # a smaller step is not worth a doubt
_FLAT, _EXACT = 1e3, 1e-5  # deviations that stand for no prior, and for no noise


@dataclass(frozen=True, eq=False)
class SizeSeries:
    """What is measured of each section.

    Attributes
    ----------
    sizes, spacings
        The logarithms of its size and of its points' spacing, each over the first section's.
    errors, gaps
        The deviation of its size against the section before, and its distance from that in usual gaps.
    counts
        The number of its points.
    is_array, has_pitch
        Whether it is an array of spots, and one so regular that its spacing is the pitch.
    """

    sizes: np.ndarray
    spacings: np.ndarray
    errors: np.ndarray
    gaps: np.ndarray
    counts: np.ndarray
    is_array: np.ndarray
    has_pitch: np.ndarray


@dataclass(frozen=True, eq=False)
class GrowthFit:
    """The most probable history. Each array has a value for each join, and most values are 0.

    Attributes
    ----------
    units, samplings, jumps
        The steps of the units, of the spacing apart from those, and of the real size.
    probabilities
        The posterior probability, over all histories, that the units change.
    is_resized
        Whether the spacing follows even the smooth change of size.
    """

    units: np.ndarray
    samplings: np.ndarray
    jumps: np.ndarray
    probabilities: np.ndarray
    is_resized: bool


def fit_growth(series: SizeSeries) -> GrowthFit:
    """Find the events, and then measure their steps."""
    settings = _Settings.from_priors()
    if len(series.sizes) < _LEAST_RESIZED:
        settings = settings[np.flatnonzero(~settings.is_resized)]
    best, regimes, events, probabilities = _search(series, settings)
    # Pitches differ a little between slides, which must not pass for steps. Given the steps, they measure them best.
    setting = replace(settings[np.array([best])], pitch_noise=np.array([_EXACT]))
    states, shocks = _smoothed(series, setting, regimes, events)
    units, samplings = np.diff(states[:, _BATCH], axis=0).T * _ENDS_BATCH[events[1:]]
    samplings[(events[1:] == _RESCALED) | (np.abs(samplings) < _SLIGHT)] = 0  # that is only their drift
    jumps = shocks[1:, _SIZE] * _FROM_SLAB[events[1:], _SIZE]
    return GrowthFit(units, samplings, jumps, probabilities[1:], bool(setting.is_resized[0]))


@dataclass(frozen=True, eq=False)
class _Settings:
    """Combinations of the hyperparameters."""

    shrinkage: np.ndarray
    cell_noise: np.ndarray
    pitch_noise: np.ndarray
    is_resized: np.ndarray
    is_scanned_apart: np.ndarray
    log_prior: np.ndarray

    @classmethod
    def from_priors(cls) -> "_Settings":
        priors = _SHRINKAGES, _NOISES, _RESIZED, _SCANNED_APART
        shrinkage, noise, is_resized, is_scanned_apart = map(np.array, zip(*product(*priors), strict=True))
        log_prior = np.log([*product(*(prior.values() for prior in priors))]).sum(1)
        return cls(shrinkage, noise[:, 0], noise[:, 1], is_resized, is_scanned_apart, log_prior)

    def __len__(self) -> int:
        return len(self.log_prior)

    def __getitem__(self, rows: np.ndarray) -> "_Settings":
        return _Settings(*(values[rows] for values in vars(self).values()))

    @property
    def readout(self) -> np.ndarray:
        """Settings × 2 × terms: how the state makes the size and the spacing."""
        readout = np.zeros((len(self), 2, _N_TERMS))
        readout[:, 0, [_SIZE, _SHRINKAGE, _UNITS, _ERROR]] = 1
        readout[:, 1, [_SAMPLING, _UNITS, _NOISE]] = 1
        readout[:, 1, _SIZE] = self.is_resized
        return readout


def _transitions(gap: float) -> np.ndarray:
    """Events × terms × terms: what becomes of the state over a gap."""
    same = np.eye(_N_TERMS)
    transitions = np.tile(same, (len(_EVENTS), 1, 1))
    transitions[:, [_SHRINKAGE, _NOISE]] = 0
    transitions[:, _SIZE, _RATE] = gap
    transitions[np.flatnonzero(_ENDS_BATCH)[:, None], _LAST_BATCH] = same[_BATCH]
    transitions[_RETURN, _BATCH] = same[_LAST_BATCH]
    return transitions


def _shocks(series: SizeSeries, k: int, settings: _Settings, least_slab: float) -> np.ndarray:
    """Settings × regimes × events × terms × terms: what standard normal shocks add to the state at section `k`."""
    gap = series.gaps[k]
    before = max(k - 1, 0)
    spikes = np.zeros((len(settings), len(_BENDS), 1, _N_TERMS))
    spikes[..., 0, _SIZE] = _WANDERS * np.sqrt(gap)
    spikes[..., 0, _RATE] = _BENDS * np.sqrt(gap) * (_FIRST_RATE if k == 1 else 1)
    spikes[..., 0, _ERROR] = series.errors[k]
    spikes[..., 0, _SHRINKAGE] = settings.shrinkage[:, None]
    among_cells = np.hypot(settings.cell_noise, _COUNTING_ERROR / np.sqrt(series.counts[k]))
    spikes[..., 0, _NOISE] = (settings.pitch_noise if series.has_pitch[k] else among_cells)[:, None]
    spikes[..., 0, _SAMPLING] = 0 if series.is_array[k] else _DRIFT * settings.cell_noise[:, None]
    slabs = np.full(_N_TERMS, series.sizes[k] - series.sizes[before])
    slabs[_SAMPLING] = series.spacings[k] - series.spacings[before] - slabs[_SIZE]
    deviations = np.hypot(spikes, np.hypot(slabs, least_slab) * _FROM_SLAB)

    loading = np.tile(np.eye(_N_TERMS), (len(settings), 1, 1))
    loading[:, _SIZE, _RATE] = gap
    # Cells shrink with their tissue, and an array's spots do not.
    loading[:, _NOISE, _SHRINKAGE] = settings.is_resized | ~series.is_array[k]
    if k == 0:
        deviations[..., [_ERROR, _SAMPLING]] = _FLAT
        loading[:, _LAST_SAMPLING, _SAMPLING] = 1  # there is no other batch yet
    return loading[:, None, None] * deviations[..., None, :]


def _log_priors(series: SizeSeries, k: int, settings: _Settings) -> np.ndarray:
    """Settings × the event at the join before × the event at section `k`."""
    odds = np.tile(_ODDS, (len(settings), len(_EVENTS), 1))
    odds[:, _ENDS_BATCH, _RETURN] = _QUICK_RETURN
    if k == 0:
        odds[..., _JUMP:] = _NEVER
    elif series.is_array[k] != series.is_array[k - 1]:
        odds[:] = _ODDS_ACROSS_LAYOUTS
        if series.is_array[k] not in series.is_array[:k]:
            odds[..., _RETURN] = _NEVER
    elif series.is_array[k]:
        odds[settings.is_scanned_apart, :, _RESCALED] = _OWN_SCAN
    elif k in (1, len(series.sizes) - 1):
        odds[..., _TIP] = _AT_AN_END
    return np.log(odds / odds.sum(2, keepdims=True))


def _search(series: SizeSeries, settings: _Settings) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """The best setting, each section's regime and event under it, and the probability that it changes the units.

    Under each setting, the histories that end in the same regime and event are merged. They keep the sum of their
    probabilities, and the state of the most probable. So the work grows only as fast as the stack's length.
    """
    regime_of, event_of = np.indices((len(_BENDS), len(_EVENTS))).reshape(2, -1)
    rows, choices = np.indices((len(settings), len(event_of)))
    readout = settings.readout[:, None]
    means = np.zeros((*rows.shape, _N_TERMS, 1))
    covariances = np.zeros((*rows.shape, _N_TERMS, _N_TERMS))
    marginals = np.zeros((*rows.shape, len(series.sizes)))
    log_masses = settings.log_prior[rows]
    parents = []
    for k, observed in enumerate(np.c_[series.sizes, series.spacings][..., None]):
        transitions = _transitions(series.gaps[k])
        shocks = _shocks(series, k, settings, _LEAST_SLAB)[:, regime_of, event_of]
        # These are settings × choices × the histories so far.
        forecast = (readout @ transitions)[:, :, None]
        misses = (observed - forecast @ means[:, None])[:, event_of]
        spreads = (forecast @ covariances[:, None] @ forecast.mT)[:, event_of]
        spreads += (readout @ shocks @ (readout @ shocks).mT)[:, :, None]
        scores = log_masses[:, None] + _log_density(misses, spreads)
        scores += _log_priors(series, k, settings)[:, event_of, event_of[:, None]]
        scores += _NEXT_REGIME[regime_of, regime_of[:, None]] if k else _FIRST_REGIME[regime_of, None]

        parent = scores.argmax(2)
        parents.append(parent)
        log_masses = logsumexp(scores, axis=2)
        taken = transitions[event_of]
        covariances = taken @ covariances[rows, parent] @ taken.mT + shocks @ shocks.mT
        gains = covariances @ readout.mT @ np.linalg.inv(spreads[rows, choices, parent])
        means = taken @ means[rows, parent] + gains @ misses[rows, choices, parent]
        rest = np.eye(_N_TERMS) - gains @ readout
        covariances = rest @ covariances @ rest.mT  # Joseph's form, which stays positive under rounding
        marginals = softmax(scores, axis=2) @ marginals
        changes = np.abs(means[..., _UNITS, 0] - means[..., _LAST_UNITS, 0]) * _ENDS_BATCH[event_of]
        marginals[..., k] = changes > _SLIGHT

    best, last = np.unravel_index(log_masses.argmax(), log_masses.shape)
    path = [last]
    for parent in parents[:0:-1]:
        path.insert(0, parent[best, path[0]])
    return int(best), regime_of[path], event_of[path], np.tensordot(softmax(log_masses), marginals, 2)


def _log_density(misses: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Of bivariate normals, up to a constant. Written out, since LAPACK is slow on many small matrices."""
    x, y = np.moveaxis(misses[..., 0], -1, 0)
    (xx, xy), (_, yy) = np.moveaxis(covariances, (-2, -1), (0, 1))
    determinants = xx * yy - xy**2
    return -(np.log(determinants) + (yy * x**2 - 2 * xy * x * y + xx * y**2) / determinants) / 2


def _smoothed(
    series: SizeSeries, setting: _Settings, regimes: np.ndarray, events: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean of each section's state and shocks in one history. Its steps get no prior, to shrink none."""
    transitions = [_transitions(gap)[event] for gap, event in zip(series.gaps, events, strict=True)]
    loadings = np.array([_shocks(series, k, setting, _FLAT)[0, regimes[k], events[k]] for k in range(len(events))])
    effects = np.zeros((_N_TERMS, len(events), _N_TERMS))
    design = []
    for k, transition in enumerate(transitions):
        effects = np.tensordot(transition, effects, 1)
        effects[:, k] = loadings[k]
        design.append(setting.readout[0] @ effects.reshape(_N_TERMS, -1))
    # Of all standard normal shocks that give the observations, the shortest are the most probable.
    standard = np.linalg.lstsq(np.vstack(design), np.c_[series.sizes, series.spacings].ravel())[0]
    shocks = (loadings @ standard.reshape(-1, _N_TERMS, 1))[..., 0]
    states = shocks.copy()
    for k in range(1, len(events)):
        states[k] += transitions[k] @ states[k - 1]
    return states, shocks
