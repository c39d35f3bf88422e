"""A pole without hardware: stand-ins for its parts, behind the real drivers."""
