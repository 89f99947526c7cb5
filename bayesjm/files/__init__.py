"""Files in, as tables of checked cells; and files out, whole or not at all."""
