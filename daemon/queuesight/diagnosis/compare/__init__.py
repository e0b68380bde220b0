"""Is one stretch of a service dearer than another, allowing for their load and mix?"""
