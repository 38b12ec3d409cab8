apiVersion: v2
name: fano
description: An S3-compatible, erasure-coded object store that repairs from the fewest nodes possible
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.25.0-0"
keywords: [s3, object-storage, erasure-coding]
