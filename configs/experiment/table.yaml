# @package _global_
# Your own table: data.path=my.csv
defaults:
  - override /data: table
  - override /process: student_t_diagonal

early_stopping: true
samples: 20000
trainer:
  max_steps: 6000
