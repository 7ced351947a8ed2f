# @package _global_
# Daily log-returns. Compare processes with -m process=student_t,vp seed=0,1,2
defaults:
  - override /data: returns
  - override /process: student_t

samples: 30000
early_stopping: false
trainer:
  max_steps: 3000
