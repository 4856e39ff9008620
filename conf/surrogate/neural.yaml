_target_: adaptsurr.NeuralNetwork
width: 64
seed: ${seed}
