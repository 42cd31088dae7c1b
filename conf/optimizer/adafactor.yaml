# Adafactor with an external learning rate. Needs zero.stage=0.
name: adafactor
