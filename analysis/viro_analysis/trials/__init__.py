"""Virtual trials: experiments are the arms, and a sample is the cohort."""
