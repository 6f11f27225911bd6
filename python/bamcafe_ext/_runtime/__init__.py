"""What every layer needs from the process: argument checks, seeds, threads, memory, progress and safe writes."""
