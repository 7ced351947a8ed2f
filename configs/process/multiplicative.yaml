# σᵢ² = 2 (10 + xᵢ²) / 11, whatever the data's tails.
defaults: [student_t_diagonal, _self_]
df: 10.0
