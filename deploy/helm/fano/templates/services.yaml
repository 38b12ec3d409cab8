# S3, for clients.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "fano.name" . }}
  labels: {{- include "fano.labels" . | nindent 4 }}
  {{- with .Values.service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- include "fano.selector" . | nindent 4 }}
  ports:
    - {name: s3, port: 9000, targetPort: s3}
---
# A name for each pod, and the ports that should stay inside the cluster.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "fano.name" . }}-pods
  labels:
    {{- include "fano.labels" . | nindent 4 }}
    app.kubernetes.io/component: pods
spec:
  clusterIP: None
  # The pods must find each other to become ready.
  publishNotReadyAddresses: true
  selector: {{- include "fano.selector" . | nindent 4 }}
  ports:
    - {name: admin, port: 9001, targetPort: admin}
    {{- if gt (include "fano.pods" . | int) 1 }}
    {{- range until (int .Values.disks.count) }}
    - {name: node{{ . }}, port: {{ add 9010 . }}}
    {{- end }}
    {{- end }}
