name: trajectory
parts:
  - { problems: [zermelo, glide], methods: [trajectory], rtols: [1e-2], seeds: 5 }
  - { problems: [hodgkin_huxley], methods: [trajectory], rtols: [5e-2], seeds: 5 }
