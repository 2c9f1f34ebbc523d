/* The STFT of one frame: a real FFT of FRAME samples, through a complex one of HOP values.
 * Complex arrays hold all real parts, then all imaginary parts. */

/* One radix-2 stage of a constant-geometry FFT. All stages index alike, and so vectorise. */
static void butterflies(float *restrict y, const float *restrict x, const float *restrict twiddles)
{
    for (int j = 0; j < HOP / 2; j++) {
        float re = x[j] - x[j + HOP / 2], im = x[HOP + j] - x[HOP + j + HOP / 2];
        y[2 * j] = x[j] + x[j + HOP / 2];
        y[2 * j + 1] = re * twiddles[j] - im * twiddles[HOP / 2 + j];
        y[HOP + 2 * j] = x[HOP + j] + x[HOP + j + HOP / 2];
        y[HOP + 2 * j + 1] = re * twiddles[HOP / 2 + j] + im * twiddles[j];
    }
}

/* Transforms work[0..FRAME) into work[FRAME..2 FRAME). */
static void complex_fft(float *work)
{
    for (int stage = 0; 1 << stage < HOP; stage += 2) {
        butterflies(work + FRAME, work, stage_twiddles + stage * HOP);
        butterflies(work, work + FRAME, stage_twiddles + (stage + 1) * HOP);
    }
    for (int k = 0; k < HOP; k++) {
        work[FRAME + k] = work[bit_reversed[k]];
        work[FRAME + HOP + k] = work[HOP + bit_reversed[k]];
    }
}

/* The sum of a frame under the square of the window. */
static float weighted_sum(const float *frame)
{
    float sums[16] = {0};
    for (int n = 0; n < FRAME; n += 16)
        for (int i = 0; i < 16; i++) sums[i] += frame[n + i] * window[n + i] * window[n + i];
    return sum(sums, 16, 1);
}

/* Gives the BINS of a frame, less its offset and under the window. `work` holds 2 FRAME. */
static void analyse(float *restrict spectrum, const float *restrict frame, float *restrict work)
{
    float offset = weighted_sum(frame) / HOP;
    for (int n = 0; n < HOP; n++) {
        work[n] = (frame[2 * n] - offset) * window[2 * n];
        work[HOP + n] = (frame[2 * n + 1] - offset) * window[2 * n + 1];
    }
    complex_fft(work);
    const float *re = work + FRAME, *im = re + HOP;
    for (int k = 1; k < HOP; k++) {
        float odd_re = im[k] + im[HOP - k], odd_im = re[HOP - k] - re[k];
        float c = bin_twiddles[k], s = bin_twiddles[HOP + k];
        spectrum[k] = 0.5f * (re[k] + re[HOP - k] + odd_re * c - odd_im * s);
        spectrum[BINS + k] = 0.5f * (im[k] - im[HOP - k] + odd_re * s + odd_im * c);
    }
    spectrum[0] = re[0] + im[0];
    spectrum[HOP] = re[0] - im[0];
    spectrum[BINS] = spectrum[BINS + HOP] = 0.0f;
}

/* Gives the windowed frame of a spectrum, in work[0..FRAME). */
static void synthesise(float *restrict work, const float *restrict spectrum)
{
    /* With its parts swapped before and after, the forward transform is the inverse. */
    const float *re = spectrum, *im = spectrum + BINS;
    for (int k = 1; k < HOP; k++) {
        float gap_re = re[k] - re[HOP - k], gap_im = im[k] + im[HOP - k];
        float c = bin_twiddles[k], s = bin_twiddles[HOP + k];
        work[HOP + k] = re[k] + re[HOP - k] - (gap_im * c - gap_re * s);
        work[k] = im[k] - im[HOP - k] + (gap_re * c + gap_im * s);
    }
    work[HOP] = re[0] + re[HOP];
    work[0] = re[0] - re[HOP];
    complex_fft(work);
    for (int n = 0; n < HOP; n++) {
        work[2 * n] = work[FRAME + HOP + n] * window[2 * n] * (1.0f / FRAME);
        work[2 * n + 1] = work[FRAME + n] * window[2 * n + 1] * (1.0f / FRAME);
    }
}
