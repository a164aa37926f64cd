extends: paper/si
name: paper-si-sn
data:
  init_args:
    structure:
      init_args: {condition: SI-SN}
