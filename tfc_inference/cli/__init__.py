"""The command line. Each command's file holds its flags and its work.

No file here imports TensorFlow as it loads. A command imports the modules that need it after it has
loaded its model, since the model decides which kernels TensorFlow starts with.
"""
