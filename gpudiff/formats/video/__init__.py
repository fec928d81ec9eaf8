"""Videos, by FFmpeg's libraries: their frames as planes, and all else as packets to copy."""
