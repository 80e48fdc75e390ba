"""The dense stages against rendered scenes, depth sensors and OpenCV's semi-global matcher."""
