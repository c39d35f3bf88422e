"""The accelerometer, gyro and compass."""
