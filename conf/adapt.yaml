# `windfuse adapt` takes the loss and sudden_share from the model, and its other settings from train_network.yaml.
steps: 300
learning_rate: 0.0003
