"""An RTSP origin whose media and behaviour are chosen by the test.

`titles` makes the media and `behaviour` the departures from the ideal. `session` sends, and
`origin` answers.
"""
