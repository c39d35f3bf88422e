"""A rendered forest with exact truth. It imports none of the maths that it judges."""
