# Arguments of lightning.pytorch.Trainer; add others with +trainer.name=value
accelerator: cpu
devices: 1
precision: 32-true
max_steps: null  # by default as many as in Python
gradient_clip_val: 1.0
enable_progress_bar: true
