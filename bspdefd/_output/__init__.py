"""Fields as files for ParaView, and as panels of a picture."""
