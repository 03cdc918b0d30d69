"""The paper's sensitivity analysis: one factor at a time, on the non-rigid level; the components on both levels."""

from protocol import Variant, command_line, print_table, run, summary

FACTORS = {
    "feature_weight": (0.5, 5),
    "stiffness": (1, 100, 1000),
    "smoothness": (0.5, 2),
    "outlier_rate": (0, 0.5, 0.9),
    "n_samples": (250, 1000),
}
VARIANTS = {
    "the paper's levels": Variant(),
    **{f"{count} components": Variant(n_comps=count) for count in (10, 100)},
    **{f"{name}={value}": Variant().last(**{name: value}) for name, values in FACTORS.items() for value in values},
}

if __name__ == "__main__":
    print_table(summary(run(command_line(__doc__).parse_args(), lambda _: VARIANTS)))
