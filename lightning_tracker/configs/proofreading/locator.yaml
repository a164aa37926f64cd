extends: proofreading/selector
name: locator
model:
  init_args:
    role: locator
    agents: 16
    minibatch: 16
