_target_: divker_torch.data.sets.images
path: ???
size: null          # resize and crop to this many pixels a side
conditional: false  # classes from subfolders, or from the array `labels` of an .npz file
given: null         # a table with a row for each image, in the order of their names, to condition on
