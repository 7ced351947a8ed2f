# An independent Student-t for each coordinate, which mixes as fast in any dimension.
defaults: [student_t, _self_]
joint: false
