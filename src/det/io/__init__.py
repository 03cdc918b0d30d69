"""Every file that det reads or writes: slices, images, tables, shapes, vendors' folders and atlases."""
