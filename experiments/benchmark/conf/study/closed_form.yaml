name: closed_form
parts:
  - { problems: [zermelo, hypersonic, hodgkin_huxley, glide], methods: [gp], rtols: [1e-2, 1e-3], seeds: 10 }
