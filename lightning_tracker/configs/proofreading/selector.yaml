extends: proofreading/merger
name: selector
model:
  init_args:
    role: selector
    rollout_steps: 4
    warm_start: 0 # it starts as the merger and the splitter judge
    learning_rate: 0.001
data:
  init_args:
    scenes: 24
trainer:
  max_epochs: 3
