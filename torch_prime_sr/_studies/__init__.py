"""Many runs: presets, sweeps and scans, with their tables and plots."""
