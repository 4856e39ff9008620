name: ordinary
parts:
  - problems: [arrhenius, arrhenius_stiff, pump, flaps, labelled, mirrored, van_der_pol, boiling, ignition]
    methods: [gp]
    rtols: [1e-3]
    seeds: 10
  - { problems: [reused_buffer, in_place, own_jacobian, own_gradient], methods: [gp], rtols: [1e-3], seeds: 10 }
  - { problems: [pump], methods: [gp], rtols: [1e-2], seeds: 10 }
  - { problems: [arrhenius, pump, flaps], methods: [polynomial, neural], rtols: [1e-2], seeds: 10 }
