"""The ten-parameter conformal map of Baetslé (1966), Photogrammetric Engineering 32(5)."""
