"""The paper's ablations: the MERFISH levels with one component changed at a time."""

from protocol import Pair, Variant, command_line, print_table, run, summary


def variants(pair: Pair) -> dict[str, Variant]:
    paper = Variant()
    coarse, fine = (level.feature_weight for level in paper.levels)
    imbalance = pair.features()[0].shape[1] / pair.source.shape[1]  # cancels the D/D′ in ζ
    # A section with fewer cells than the preset's 5,000 would not be sampled at all.
    third = tuple(min(5000, max(4, len(points) // 3)) for points in (pair.source, pair.target))
    return {
        "the paper's levels": paper,
        "no dimension balancing": paper.first(feature_weight=coarse * imbalance).last(feature_weight=fine * imbalance),
        f"no annealing, η = {coarse}": paper.both(feature_weight=coarse),
        f"no annealing, η = {fine}": paper.both(feature_weight=fine),
        "isotropic Π": paper.both(covariance="isotropic"),
        "uniform outliers": paper.both(outlier_model="uniform"),
        "geodesic coherence, τ = 1": paper.last(geodesic_weight=1),
        "a third of the cells, uniform": paper.last(n_samples=third),
        "a third of the cells, VGIS": paper.last(n_samples=third, sampling="vgis"),
    }


if __name__ == "__main__":
    print_table(summary(run(command_line(__doc__).parse_args(), variants)))
