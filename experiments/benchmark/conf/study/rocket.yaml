name: rocket
parts:
  - { problems: [rocket], methods: [gp], rtols: [1e-3], seeds: 10 }
