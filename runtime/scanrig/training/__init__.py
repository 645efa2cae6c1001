"""The training simulator behind `scanrig demo`: plant and controller, at the instructor's pace."""
