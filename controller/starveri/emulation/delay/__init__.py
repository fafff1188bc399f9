"""Link delay, bandwidth and loss: netem where the kernel has it, else the delay line."""
