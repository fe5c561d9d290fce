"""What an exported C header costs, on this computer and on emulated microcontrollers."""
