extends: proofreading/merger
name: selector
model:
  init_args:
    role: selector
    rollout_steps: 4
trainer:
  max_epochs: 4
