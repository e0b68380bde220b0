"""What is made of the estimates: screening, drift, recalibration, forecasts and capacity."""
