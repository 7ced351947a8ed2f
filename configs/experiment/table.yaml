# @package _global_
# Your own table: data.path=my.csv
defaults:
  - override /data: table
  - override /process: student_t_diagonal

samples: 20000
