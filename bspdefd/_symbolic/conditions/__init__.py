"""The mathematics behind the conditions on one scheme."""
