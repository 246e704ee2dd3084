"""An RTSP origin whose media and bad habits are chosen by the test.

`titles` makes the media, `behaviour` holds the habits, `session` sends and `origin` answers.
"""
