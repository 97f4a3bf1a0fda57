version: v2
modules:
  - path: src
breaking:
  use:
    - WIRE
