// The browser's camera: recorded to a file, or sent frame by frame while it runs.
const BATCH_MS = 500, MAX_WAITING = 120, WIDTH = 640, JPEG_QUALITY = 0.95, BITS_PER_S = 8e6;

async function open(video) {
  if (!navigator.mediaDevices) throw new Error("The browser offers its camera only to localhost or over HTTPS.");
  try {
    video.srcObject = await navigator.mediaDevices.getUserMedia({ video: { width: WIDTH, facingMode: "user" } });
  } catch {
    throw new Error("The camera could not be opened. Allow it for this page, and close other programs that use it.");
  }
  await video.play();
  return () => {
    video.srcObject?.getTracks().forEach((track) => track.stop());
    video.srcObject = null;
  };
}

export async function post(address, body, signal) {
  const headers = { "Content-Type": "application/octet-stream" };
  return answerOf(fetch(address, { method: "POST", body, headers, signal }));
}

export async function answerOf(request) {
  const answer = await request.then((reply) => reply.json()).catch(() => ({ error: "The server does not answer." }));
  if (answer.error) throw new Error(answer.error);
  return answer;
}

// Each of these two starts the camera, and gives the function that stops it.
export async function record(video, onFile, onSeconds) {
  const close = await open(video), parts = [], start = performance.now();
  const recorder = new MediaRecorder(video.srcObject, { videoBitsPerSecond: BITS_PER_S });
  recorder.ondataavailable = (event) => {
    parts.push(event.data);
    if (recorder.state === "recording") onSeconds(Math.round((performance.now() - start) / 1000));
  };
  recorder.onstop = () => {
    close();
    onFile(new File(parts, "your recording"));
  };
  recorder.start(1000);
  return () => recorder.stop();
}

export async function measureLive(video, onResult, onError) {
  const close = await open(video), canvas = document.createElement("canvas");
  const address = `live/${crypto.getRandomValues(new Uint32Array(4)).join("-")}`;
  let waiting = [], running = true, lastTime = -Infinity;

  function grab(now, frame) {
    if (!running) return;
    const time = (frame.captureTime ?? now) / 1000;
    if (time > lastTime) {
      canvas.width = Math.min(video.videoWidth, WIDTH);
      canvas.height = (canvas.width * video.videoHeight) / video.videoWidth;
      canvas.getContext("2d").drawImage(video, 0, 0, canvas.width, canvas.height);
      const jpeg = atob(canvas.toDataURL("image/jpeg", JPEG_QUALITY).split(",")[1]);
      const bytes = new Uint8Array(12 + jpeg.length), header = new DataView(bytes.buffer);
      header.setFloat64(0, (lastTime = time), true);
      header.setUint32(8, jpeg.length, true);
      for (let n = 0; n < jpeg.length; n++) bytes[12 + n] = jpeg.charCodeAt(n);
      waiting = [...waiting.slice(-MAX_WAITING), bytes];
    }
    video.requestVideoFrameCallback(grab);
  }

  async function send() {
    while (running) {
      await new Promise((resolve) => setTimeout(resolve, BATCH_MS));
      const result = waiting.length && (await post(address, new Blob(waiting.splice(0, 60))));
      if (result && running) onResult(result);
    }
    await post(address, new Blob());
  }

  video.requestVideoFrameCallback(grab);
  send().catch(onError);
  return () => {
    running = false;
    close();
  };
}
