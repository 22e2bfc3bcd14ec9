"""What is worked out for an image: kept in its project, checked for being out of date,
and put into one table.
"""
