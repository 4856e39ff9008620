name: jolts
parts: # each seed is another problem
  - { problems: [jolts], methods: [gp], rtols: [1e-3], seeds: 200 }
