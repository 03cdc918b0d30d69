# The example data of det.datasets. `shape` is cells by genes for each section, as the function returns it.
# `file` is the path in the cache, and under DET_DATA_DIR.

st_breast:
  study: Four serial sections of a breast tumour, the sample slices of PASTE
  platform: Spatial Transcriptomics arrays
  credit: The sample data of raphael-group/paste.
  licence: The hosting repository is under BSD-3-Clause. It states no licence for the data itself.
  shape:
    slice1: [254, 7998]
    slice2: [251, 7713]
    slice3: [264, 7453]
    slice4: [262, 7571]
  files:
    - file: st_breast/slice1.csv
      url: https://raw.githubusercontent.com/raphael-group/paste/5f0d58c67c7ad2b51ccdf67bad3c31df761fd9bc/sample_data/slice1.csv
      bytes: 4124611
      sha256: f7e8e1b37be579b66b63f1541055c1df5380e87e993d8cbc4e6fda457dc16002
    - file: st_breast/slice1_coor.csv
      url: https://raw.githubusercontent.com/raphael-group/paste/5f0d58c67c7ad2b51ccdf67bad3c31df761fd9bc/sample_data/slice1_coor.csv
      bytes: 12700
      sha256: 77647774caeb6b03bc481a76d97e1b6117d722a8ddfcf192625cc30a8144ed88
    - file: st_breast/slice2.csv
      url: https://raw.githubusercontent.com/raphael-group/paste/5f0d58c67c7ad2b51ccdf67bad3c31df761fd9bc/sample_data/slice2.csv
      bytes: 3931425
      sha256: c6c44953348db76aba7120d189834a6c55cb5fa4351c83b6a6b88d6b4b4ccadc
    - file: st_breast/slice2_coor.csv
      url: https://raw.githubusercontent.com/raphael-group/paste/5f0d58c67c7ad2b51ccdf67bad3c31df761fd9bc/sample_data/slice2_coor.csv
      bytes: 12550
      sha256: 5eb5f4ca0ccd274a1b30caec877ae02b10cee2f1a21ed0c218d254a42dfa53d4
    - file: st_breast/slice3.csv
      url: https://raw.githubusercontent.com/raphael-group/paste/5f0d58c67c7ad2b51ccdf67bad3c31df761fd9bc/sample_data/slice3.csv
      bytes: 3993032
      sha256: 60f49156955138ccd23775222ce6a6b8081f05ee501db3c2a816337436ab847b
    - file: st_breast/slice3_coor.csv
      url: https://raw.githubusercontent.com/raphael-group/paste/5f0d58c67c7ad2b51ccdf67bad3c31df761fd9bc/sample_data/slice3_coor.csv
      bytes: 13200
      sha256: ef073afc0e21f37cf83e75aa470ad4955064d0fcfa7f94f4ec3307d5e6899ae9
    - file: st_breast/slice4.csv
      url: https://raw.githubusercontent.com/raphael-group/paste/5f0d58c67c7ad2b51ccdf67bad3c31df761fd9bc/sample_data/slice4.csv
      bytes: 4028087
      sha256: 23f16b06ee7be3fade69af0c04c7157454cd106aac43b85658ca84c53f0a25d3
    - file: st_breast/slice4_coor.csv
      url: https://raw.githubusercontent.com/raphael-group/paste/5f0d58c67c7ad2b51ccdf67bad3c31df761fd9bc/sample_data/slice4_coor.csv
      bytes: 13100
      sha256: b1283426f5b6ac8fe390251557ce18293bcb6fa4a411f14032b1693cbe806647

stereoseq_fly:
  study: Three serial sections of a fly embryo at 14 to 16 hours
  platform: Stereo-seq
  credit: The sample data of STOmics/ST-GEARS, with that source's tissue labels.
  licence: The hosting repository is under MIT. It states no licence for the data itself.
  shape:
    E14-16h_a_S01: [482, 13668]
    E14-16h_a_S02: [549, 13668]
    E14-16h_a_S03: [598, 13668]
  files:
    - file: stereoseq_fly/0.h5ad
      url: https://raw.githubusercontent.com/STOmics/ST-GEARS/7dc75b0a9b4e92f528c87230b0caa0558c51a82e/sample_data/0.h5ad
      bytes: 2413170
      sha256: c77194b24a3e3a9d8975ba72026d378a6a7d628e3f9390d5c5623e5323c1b045
    - file: stereoseq_fly/1.h5ad
      url: https://raw.githubusercontent.com/STOmics/ST-GEARS/7dc75b0a9b4e92f528c87230b0caa0558c51a82e/sample_data/1.h5ad
      bytes: 2527493
      sha256: 4148e2cf8db878c0c2cac927e70d02b3354399fd6acbc0d1cdfce5a9054f961b
    - file: stereoseq_fly/2.h5ad
      url: https://raw.githubusercontent.com/STOmics/ST-GEARS/7dc75b0a9b4e92f528c87230b0caa0558c51a82e/sample_data/2.h5ad
      bytes: 2657769
      sha256: 9a4d1d3b3d5112900b33464472cc25197ee97d9d12c922c9df9e653e50d11227

mosta_midbrain:
  study: Five sections of the mouse midbrain at E12, E14 and E16; cell types only, no expression
  platform: Stereo-seq
  credit: The example data of gyuanlab/ONTraC, with that source's cell types.
  licence: The hosting repository is under MIT. It states no licence for the data itself.
  shape:
    E12_E1S3: [3673, 10]
    E14_E1S3: [3654, 10]
    E16_E1S3: [6625, 10]
    E16_E2S6: [5457, 10]
    E16_E2S7: [7212, 10]
  files:
    - file: mosta_midbrain/original_data.csv
      url: https://raw.githubusercontent.com/gyuanlab/ONTraC/84e6e86096e686a19f5430ee40e9c972c3843a89/data/stereo_seq_brain/original_data.csv
      bytes: 1253778
      sha256: e4db3a2f42338e812782afb51c5b4cc300065fc68bbf66e94cffbd8fdca66763

xenium_mouse_brain:
  study: One section of mouse brain, through cortex and hippocampus
  platform: Xenium
  credit: 10x Genomics, from the copy in estellad/SpatialExperimentIO.
  licence: The hosting repository is under Artistic-2.0. It states no licence for the data itself.
  shape:
    ctx_hp: [36602, 248]
  files:
    - file: xenium_mouse_brain/cell_feature_matrix.h5
      url: https://raw.githubusercontent.com/estellad/SpatialExperimentIO/d8826f02b1ddae20d2951791e4b6a1ab5710cf48/inst/extdata/10xXenium_MouseBrain_Subset/cell_feature_matrix.h5
      bytes: 2852040
      sha256: c46affded533ee3802a8136ab61b51868831a9cd07226121f5426c81bccde12d
    - file: xenium_mouse_brain/cells.csv.gz
      url: https://raw.githubusercontent.com/estellad/SpatialExperimentIO/d8826f02b1ddae20d2951791e4b6a1ab5710cf48/inst/extdata/10xXenium_MouseBrain_Subset/cells.csv.gz
      bytes: 1741073
      sha256: 9fbeb446c201e12802808ae58d027daaeb7b90051a09c3d4c74bcf46aec253f2

st_olfactory_bulb:
  study: Two sections of the mouse olfactory bulb with their H&E images, the example data of STUtility
  platform: Spatial Transcriptomics arrays
  credit: The example data of jbergenstrahle/STUtility.
  licence: The hosting repository is under MIT.
  shape:
    MOB1: [379, 1000]
    MOB2: [407, 1000]
  files:
    - file: st_olfactory_bulb/MOB1.tsv
      url: https://raw.githubusercontent.com/jbergenstrahle/STUtility/9a8f421499e58b13340ee386db07b0eba923c88c/inst/extdata/counts/MOB1.tsv
      bytes: 3919144
      sha256: 82c0691f800355369fd8a72ff44ba1e3112d4e44a790f490a9fa267876a9352e
    - file: st_olfactory_bulb/alignment_table_MOB1.tsv
      url: https://raw.githubusercontent.com/jbergenstrahle/STUtility/9a8f421499e58b13340ee386db07b0eba923c88c/inst/extdata/counts/alignment_table_MOB1.tsv
      bytes: 66695
      sha256: 91ade06cf93bc0b3cd728846c34e310a8365200d1ad33498e6a0eb6951a92164
    - file: st_olfactory_bulb/MOB2.tsv
      url: https://raw.githubusercontent.com/jbergenstrahle/STUtility/9a8f421499e58b13340ee386db07b0eba923c88c/inst/extdata/counts/MOB2.tsv
      bytes: 3919474
      sha256: 449dcc351ede5c63f9afe313479dbb830ba32c6e86b56b258276304102d1f7e9
    - file: st_olfactory_bulb/alignment_table_MOB2.tsv
      url: https://raw.githubusercontent.com/jbergenstrahle/STUtility/9a8f421499e58b13340ee386db07b0eba923c88c/inst/extdata/counts/alignment_table_MOB2.tsv
      bytes: 66742
      sha256: 6d86b226386b0a08f825b3bff4b5c359f00fd52d3f53d77db0376b0f7e0ec30d
    - file: st_olfactory_bulb/MOB1.jpg
      url: https://raw.githubusercontent.com/jbergenstrahle/STUtility/9a8f421499e58b13340ee386db07b0eba923c88c/inst/extdata/counts/MOB1.jpg
      bytes: 328839
      sha256: c1c292187221bab077ac1b15e95cf665db35684c98d6193af56d2e8b7772fe20
    - file: st_olfactory_bulb/MOB2.jpg
      url: https://raw.githubusercontent.com/jbergenstrahle/STUtility/9a8f421499e58b13340ee386db07b0eba923c88c/inst/extdata/counts/MOB2.jpg
      bytes: 399001
      sha256: 1079fe52f600ec212a6a59cef76b8697fcd776d0cdb10461ad3bb738eaa5c0b6

allen_mouse_brain:
  study: The annotation of 2017 of the Allen Mouse Brain Common Coordinate Framework, version 3
  platform: A reference volume of region ids, at 25 µm
  credit: The Allen Institute, from the copy in Neural-Systems-at-UIO/PyNutil.
  licence: The hosting repository is under MIT. The Allen Institute's terms of use apply to the data.
  shape:
    voxels: [456, 528, 320]
  files:
    - file: allen_mouse_brain/annotation_25_reoriented_2017.nrrd
      url: https://raw.githubusercontent.com/Neural-Systems-at-UIO/PyNutil/386f1284eb8b29d1c32a40181dbe8dc52f419f6d/tests/test_data/allen_mouse_2017_atlas/annotation_25_reoriented_2017.nrrd
      bytes: 3815999
      sha256: 1da063e765a7e2a9eb75d489a99bdf552bb3aff65bfeed3d1433bb3c2a60af57
    - file: allen_mouse_brain/allen2017_colours.csv
      url: https://raw.githubusercontent.com/Neural-Systems-at-UIO/PyNutil/386f1284eb8b29d1c32a40181dbe8dc52f419f6d/tests/test_data/allen_mouse_2017_atlas/allen2017_colours.csv
      bytes: 82069
      sha256: 3374e297b8e431929bd92f979bfdb86129cf3d5fb9fc9c2df7b8a975cb0624a9
