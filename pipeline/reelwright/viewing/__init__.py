"""What makes a master fit to watch: the crop to its picture, and the look of a positive on a Rec. 709 screen."""
