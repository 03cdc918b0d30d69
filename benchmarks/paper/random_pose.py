"""The paper's MERFISH protocol: neighbouring sections from a random pose, against geometry-only BCPD."""

from protocol import Variant, command_line, print_table, run, summary

# Without features, the preset's γ = 30 can shrink the source to a point, which would flatter DET.
VARIANTS = {"BCPD": Variant().both(feature_weight=0).first(spread=1), "DET": Variant()}

if __name__ == "__main__":
    results = run(command_line(__doc__).parse_args(), lambda _: VARIANTS)
    print_table(summary(results))
    print_table(summary(results, ["series", "variant"]))
