"""The sections on which the published tables rest, as `series/name`. Each is paired with the next of its series."""

NEIGHBOURS = [
    *(f"her2st_A/A{number}" for number in range(1, 7)),
    *(f"her2st_H/H{number}" for number in range(1, 4)),
    *(f"merfish_hypothalamus/animal{each}" for each in ("1_bregma_-0.09", "7_bregma_+0.16", "7_bregma_-0.09")),
    *(f"seqfish_embryo/embryo{each}" for each in ("1_z2", "1_z5", "3_z2", "3_z5")),
    *(f"st_breast/slice{number}" for number in range(1, 5)),
    *(f"starmap_mpfc/BZ{number}" for number in (5, 9, 14)),
    *(f"stereoseq_fly_sections/E14-16h_a_S0{number}" for number in range(1, 4)),
]
STAGES = [f"mosta_midbrain/E{day}_E1S3" for day in (12, 14, 16)]
