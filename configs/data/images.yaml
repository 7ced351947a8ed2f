_target_: divker_torch.data.sets.images
path: ???
size: null          # resize and crop to this many pixels a side
conditional: false  # classes from subfolders, or from the array `labels` of an .npz file
