extends: proofreading/merger
name: locator
model:
  init_args:
    role: locator
    agents: 16
    rollout_steps: 4
    minibatch: 16
trainer:
  max_epochs: 4
