"""The transformed model as functions of its inputs. These objects never change: a method returns a new one."""

# It stands here, so that a store can be read without importing any numerical library.
# In ranges: how far a set point that was typed or read back may lie from the one that was meant.
ROUNDED = 1e-3
