"""Are users hurt, what has changed, has it changed for good, and is one stretch dearer than another?"""
