# @package _global_
# Your own table: data.path=my.csv
defaults:
  - override /data: table
  - override /process: student_t_diagonal

early_stopping: true
samples: 20000
training:  # by default as in config.yaml; for data with fine detail 768, 0.004, 200 and 0.3
  batch_size: null
  lr: null
  decay_after: null
  average_over: null
trainer:
  max_steps: 6000
