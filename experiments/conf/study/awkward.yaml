name: awkward
parts:
  - { problems: [smooth, kink, ramp, front, bump, ripple], methods: [gp], rtols: [1e-2, 1e-3], seeds: 15 }
