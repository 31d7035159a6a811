"""Film restoration: flicker and dirt go, grain, fades and sound stay."""
