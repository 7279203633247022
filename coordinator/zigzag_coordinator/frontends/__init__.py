"""The HTTP front ends. They translate, and hold no storage logic."""
