"""The estimate loop, its error bars, and the reasons why an estimate may miss the ground state."""
